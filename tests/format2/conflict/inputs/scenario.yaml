name: conflict
feeder: feeder.dss
frequency_hz: 60.0
slot_minutes: 60.0
prices: [30.0, 60.0]
loads:
  profile: [0.6, 1.1]
solar:
- name: field
  bus: m
  phases: abc
  kva: 800.0
  available: [1.0, 0.2]
limits:
  voltage_pu: [0.92, 1.08]
  import_kw: 300.0
