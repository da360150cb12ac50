"""Tell Japanese, Chinese and Korean code pages apart from a header's few words.

Nearly any bytes are valid in all of them, and general detectors need whole sentences.
"""

import re

_JAPANESE = "日付 時刻 時間 需要 実績 予測 予想 電力 発電 太陽 風力 エリア 合計 供給"
_WORDS = {
    "cp932": _JAPANESE,
    "gb18030": "日期 时间 时刻 负荷 预测 实际 功率 风电 光伏 出力 电量 发电 用电 合计 温度 风速",
    "cp949": "날짜 일시 일자 시간 수요 전력 발전 예측 실적 태양 풍력 부하 합계 지역",
    "cp950": "日期 時間 負載 預測 實際 功率 風力 太陽 發電 用電 電力 合計",
    "euc_jp": _JAPANESE,
}
# The byte pairs of each standard's everyday characters, and of its punctuation.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}


def east_asian_page(sample: bytes, *, by_words_only: bool) -> str | None:
    """Return the code page in which the sample has the field's words, or everyday characters."""
    texts = {}
    for page in _WORDS:
        try:
            texts[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    hits = {page: sum(word in texts[page] for word in _WORDS[page].split()) for page in texts}
    if any(hits.values()):
        return max(hits, key=hits.__getitem__)
    for page in () if by_words_only else (each for each in _EVERYDAY if each in texts):
        letters = [each.encode(page) for each in texts[page] if not each.isascii()]
        everyday = sum(bool(re.fullmatch(_EVERYDAY[page], each, re.DOTALL)) for each in letters)
        if everyday >= 0.9 * len(letters) and re.search(r"[^\x00-\x7f]{2}", texts[page]):
            return page
    return None
