name: switched
feeder: feeder.dss
frequency_hz: 60.0
slot_minutes: 60.0
prices: [30.0, 60.0]
demand_charge_per_kw: 0.1
controls: frozen
loads:
  profile: [0.6, 1.1]
storage:
- {name: shed, bus: m, phases: a, p_max_kw: 100.0, capacity_kwh: 150.0, initial_kwh: 50.0, efficiency: 0.95}
switched_capacitors: [c]
capacitor_switching: slot
limits:
  voltage_pu: [0.92, 1.08]
