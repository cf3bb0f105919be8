site_name: sylvest
site_description: Forest biomass, area and change from LiDAR and field plots
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - style.css
hooks:
  - docs/hooks/api.py
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start here:
      - index.md
      - start/tutorial.md
      - start/coming-from.md
  - How to:
      - how-to/delivery.md
      - how-to/county.md
      - how-to/strips.md
      - how-to/stands.md
      - how-to/old-model.md
      - how-to/deforestation.md
      - how-to/carbon.md
      - how-to/monitoring.md
      - how-to/plan.md
      - how-to/tree-tops.md
      - how-to/cluster.md
  - Concepts:
      - concepts/index.md
      - concepts/choosing.md
  - Reference:
      - reference/survey.md
      - reference/inputs.md
      - reference/commands.md
      - reference/outputs.md
      - reference/report.md
      - reference/qgis.md
      - reference/metrics.md
      - reference/canopy.md
      - reference/lidar.md
      - reference/remote.md
      - reference/limits.md
      - reference/api.md
      - architecture.md
  - Reference, methods:
      - reference/methods/trees.md
      - reference/methods/positions.md
      - reference/methods/models.md
      - reference/methods/estimators.md
      - reference/methods/stands.md
      - reference/methods/change.md
      - reference/methods/monitoring.md
      - reference/methods/carbon.md
      - reference/methods/national.md
      - reference/methods/sampling.md
      - reference/methods/simulation.md
  - Evidence:
      - evidence/coverage.md
      - evidence/validation.md
      - evidence/checks.md
      - evidence/performance.md
