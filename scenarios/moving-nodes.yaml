# The published experiment on preemptive maintenance: nodes that never stop, and ten slow flows.
title: Moving nodes
duration: 400s
warm_up: 20s
random_nodes: 35
field:
  size_m: [700, 700]
  range_m: 250
  exponent: 4
  max_speed_m_s: 20
  fading: { every_frames: 20000, lasts_frames: 2, divisor: [2, 100] }
flows:
  - { from: n1, to: n11, per_second: 5, bytes: 512, start: 5730ms }
  - { from: n2, to: n12, per_second: 5, bytes: 512, start: 6460ms }
  - { from: n3, to: n13, per_second: 5, bytes: 512, start: 7190ms }
  - { from: n4, to: n14, per_second: 5, bytes: 512, start: 7920ms }
  - { from: n5, to: n15, per_second: 5, bytes: 512, start: 8650ms }
  - { from: n6, to: n16, per_second: 5, bytes: 512, start: 9380ms }
  - { from: n7, to: n17, per_second: 5, bytes: 512, start: 10110ms }
  - { from: n8, to: n18, per_second: 5, bytes: 512, start: 10840ms }
  - { from: n9, to: n19, per_second: 5, bytes: 512, start: 11570ms }
  - { from: n10, to: n20, per_second: 5, bytes: 512, start: 12300ms }
