# The ways to describe a coil. Four sensors are too few to calibrate with; see helmet.csv for a whole array.
version: 1
units: mm

coils:
  small: {kind: magnetometer, outline: round, size: 15}
  second-order: {kind: axial2, outline: round, size: 20, baseline: 40}
  # Any wire loops, in the coil's own frame: z is its normal and x its x_axis.
  bow-tie:
    loops:
      - {vertices: [[1, 0, 0], [12, -10, 0], [12, 10, 0]], turns: 1}
      - {vertices: [[-1, 0, 0], [-12, 10, 0], [-12, -10, 0]], turns: -1}

sensors:
  - {name: top, coil: small, position: [0, 0, 110.5], normal: [0, 0, 1]}
  - {name: left, coil: second-order, position: [-110, 0, 0], normal: [-1, 0, 0]}
  - {name: right, coil: bow-tie, position: [110, 0, 0], normal: [1, 0, 0], x_axis: [0, 1, 0]}
  # A number is a FIF coil type.
  - {name: back, coil: 3024, position: [0, -115, 0], normal: [0, -1, 0]}
