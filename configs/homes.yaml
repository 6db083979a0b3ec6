# A table with an identifier, codes that look like numbers, and regions that each need coverage.
#   cirlight fit --config configs/homes.yaml --data.path homes.csv
data:
  target: price
  ignore: [id]
  categorical: [postcode]
model:
  alpha: 0.1 # 90% intervals
  group_by: region # the guarantee holds within each region
  confidence: 0.95 # and for 95% of calibration sets, not only on average
  lower_bound: 0
output: homes.ckpt
