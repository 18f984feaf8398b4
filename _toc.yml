# A page's folder is part of its address, so it stays when the page changes part.
format: jb-book
root: book/index
parts:
  - caption: The reproduction
    chapters:
      - file: book/study/model
      - file: book/study/inputs
      - file: book/study/feeder
      - file: book/study/loads
      - file: book/study/supply
      - file: book/study/elastic
      - file: book/study/power-factor
      - file: book/study/runs
      - file: book/study/claims
  - caption: The rest of the paper
    chapters:
      - file: book/beyond/voltage-profile
      - file: book/beyond/thermal
      - file: book/beyond/capacitors
      - file: book/beyond/errata
  - caption: Use it on your feeder
    chapters:
      - file: book/beyond/own-feeder
      - file: book/beyond/infeasibility
      - file: book/beyond/regulators
      - file: book/beyond/storage-solar
      - file: book/beyond/nodal-prices
      - file: book/beyond/hosting
  - caption: Why to trust it
    chapters:
      - file: book/beyond/exactness
      - file: book/beyond/proof
      - file: book/beyond/validation
      - file: book/beyond/benchmarks
  - caption: Reference
    chapters:
      - file: book/reference/commands
      - file: book/reference/scenario
      - file: book/reference/series
      - file: book/reference/feeders
      - file: book/reference/results
      - file: book/reference/sweeps
      - file: book/reference/api
      - file: book/reference/extending
      - file: book/reference/architecture
      - file: book/bibliography
      - file: book/reference/versions
