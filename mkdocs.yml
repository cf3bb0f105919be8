site_name: sylvest
site_description: Forest biomass, area and change from LiDAR and field plots
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - coming-from.md
  - Running a survey:
      - survey.md
      - inputs.md
      - commands.md
      - outputs.md
      - report.md
      - qgis.md
  - Methods:
      - metrics.md
      - lidar.md
      - remote.md
      - trees.md
      - models.md
      - choosing.md
      - estimators.md
      - stands.md
      - change.md
      - monitoring.md
      - carbon.md
      - national.md
      - sampling.md
      - simulation.md
  - Evidence:
      - coverage.md
      - validation.md
      - performance.md
      - limits.md
  - Programming:
      - api.md
      - architecture.md
