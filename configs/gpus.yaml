# Every GPU of one machine, with mixed precision for the training steps.
#   cirlight fit --config configs/gpus.yaml --data.path table.parquet --data.target COLUMN
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
  precision: bf16-mixed
data:
  batch_size: 4096 # over all processes
