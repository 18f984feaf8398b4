name: conflict
feeder: feeder.dss
frequency_hz: 60.0
slot_minutes: 60.0
prices: [20.0, 60.0]
storage:
- {name: site, bus: home, phases: ab, p_max_kw: 2.5, capacity_kwh: 2.0, initial_kwh: 0.0, efficiency: 0.95}
