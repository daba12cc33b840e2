# A simulated scanner with a few faults, in real time. docs/simulator.md describes every key.
#   ulfd-sim serve --config config/simulator.yaml
version: 1
scanner: realistic
snr: 3
seed: 0
pace: real-time
shot_time: 1 s

geometry:
  rotation_deg: [6, -5, 6]
  scale: [1.02, 0.99, 1.01]
  b0_direction: [0, 0, 1]

phantom:
  shape: sphere
  radius: 85 mm

faults:
  dead: [MEG 0221]
  reversed: [MEG 0611]
  flux_jumps: 0.02
  lost: 0.01
