# The network and protocol of Guo, Luo and Zhou (2026). It is slower and wider than the default.
#   cirlight fit --config configs/paper.yaml --data.path table.csv --data.target COLUMN
model:
  recipe: paper # standardised features, ReLU, orthogonal weights, sorted outputs, plain Adam
  alpha: 0.1
  method: cir+
  rate: 0.0 # windows grow from the narrowest bin
  bins: 100
  hidden_size: 64
  dropout: 0.1
  learning_rate: 0.0005
  weight_decay: 0.0
  patience: 2000 # the validation rows choose the epoch, and never cut the run short
  whole_numbers: false
data:
  batch_size: 0 # all training rows in each step
  validation_size: 0.2
  calibration_size: 2000
  test_size: 2000
trainer:
  max_epochs: 2000
  enable_checkpointing: false
