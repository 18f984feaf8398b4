name: small
feeder: feeder.dss
frequency_hz: 60.0
slot_minutes: 60.0
prices: [20.0, 50.0, 35.0]
loads:
  noise: {std: 0.1}
generators:
- {name: NA, bus: na, phases: abc, p_max_kw: 60.0, cost_per_mwh: 30.0}
limits: {pcc_pf_min: 0.9}
