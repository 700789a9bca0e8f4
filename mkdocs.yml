site_name: ftcopt
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - tutorial.md
      - protect.md
      - choosing.md
      - study-files.md
      - real-plants.md
      - python.md
      - command-line.md
      - results.md
      - campaigns.md
      - logs.md
      - fit.md
      - replay.md
      - export.md
      - monitor.md
      - other-tools.md
  - Methods:
      - closed-loop.md
      - certified.md
      - polytopes.md
      - control-invariant.md
      - just-in-time.md
      - switching.md
      - network.md
      - mpc.md
      - flmpc.md
      - qlpv.md
      - diagnosis.md
      - mhe.md
      - proofs.md
      - physical-limit.md
  - Published cases:
      - studies/t2.md
      - studies/t2-proved.md
      - studies/t2-nmpc.md
      - studies/cstr-switching.md
      - studies/cstr-series.md
      - studies/cstr-flmpc.md
      - studies/cstr-nmpc.md
      - studies/qlpv.md
      - studies/hex-reactor.md
      - studies/plants.md
  - Reference:
      - glossary.md
      - keys.md
      - api.md
      - extending.md
      - architecture.md
      - performance.md
