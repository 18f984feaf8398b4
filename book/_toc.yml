format: jb-book
root: index
parts:
  - caption: The reproduction
    chapters:
      - file: study/model
      - file: study/inputs
      - file: study/feeder
      - file: study/loads
      - file: study/supply
      - file: study/elastic
      - file: study/power-factor
      - file: study/claims
  - caption: Beyond the study
    chapters:
      - file: beyond/voltage-profile
      - file: beyond/thermal
      - file: beyond/capacitors
      - file: beyond/nodal-prices
      - file: beyond/infeasibility
      - file: beyond/errata
      - file: beyond/own-feeder
      - file: beyond/validation
      # - file: beyond/proof
      # - file: beyond/exactness
      # - file: beyond/storage-solar
      # - file: beyond/benchmarks
  - caption: Reference
    chapters:
      - file: reference/commands
      - file: reference/scenario
      - file: reference/series
      - file: reference/feeders
      - file: reference/results
      - file: reference/sweeps
      - file: reference/api
      # - file: reference/extending
      # - file: reference/architecture
      - file: reference/versions
