_target_: reserve_learning.history.synthetic.synthetic_history
hours: 35040
seed: ${oc.select:seed,0}
start: null
end: null
