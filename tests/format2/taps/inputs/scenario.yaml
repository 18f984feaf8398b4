name: taps
feeder: feeder.dss
frequency_hz: 60.0
slot_minutes: 60.0
prices: [40.0, -15.0]
controls: dispatch
loads:
  profile: [1.0, 0.3]
