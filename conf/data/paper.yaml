# The paper's own series, as scripts/convert_paper_data.py writes them.
defaults:
  - files
  - _self_

forecast: paper/forecast.csv
actual: paper/actual.csv
