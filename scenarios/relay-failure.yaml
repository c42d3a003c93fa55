# A house reaches the gateway over a tower, or the long way round. The tower fails, and comes back.
title: Relay failure
duration: 180s
warm_up: 20s
gateways: [school]
links:
  - { between: [house, tower], delivery: 0.95 }
  - { between: [tower, school] }
  - { between: [house, barn], delivery: [0.9, 0.8] }
  - { between: [barn, mill], bitrate: 24Mbit }
  - { between: [mill, school] }
flows:
  - { from: house, to: outside, per_second: 100, bytes: 1200 }
faults:
  - { at: 60s, fail: tower }
  - { at: 120s, boot: tower }
