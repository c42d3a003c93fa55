# Six radios in a line, each hidden from all but its neighbours. Each end offers the other more
# than the chain can carry. No link ever fails, so every declared break is false.
title: Congested chain
duration: 70s
warm_up: 10s
bitrate: 12Mbit
links:
  - { between: [a, b] }
  - { between: [b, c] }
  - { between: [c, d] }
  - { between: [d, e] }
  - { between: [e, f] }
flows:
  - { from: a, to: f, per_second: 200, bytes: 1500 }
  - { from: f, to: a, per_second: 200, bytes: 1500 }
