name: timed
feeder: feeder.dss
frequency_hz: 60.0
slot_minutes: 720.0
prices: [20.0, 40.0]
generators:
- {name: engine, bus: m, phases: abc, p_max_kw: 300.0, cost_per_mwh: 60.0}
limits:
  voltage_pu: [0.9, 1.1]
  lines:
    cable: {current_a: 58.0}
