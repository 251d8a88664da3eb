site_name: stochcal
site_description: Direction-dependent calibration of radio interferometers
site_dir: build/site
use_directory_urls: false # so that the built site opens from a folder

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

hooks: [scripts/site_hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
  - toc:
      permalink: true

# `make docs` is strict, so each of these fails it.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Glossary: glossary.md
      - Coming from DP3 or SAGECal: peers.md
      - Recipes: recipes.md
  - Inputs:
      - Measurement Sets: measurement-sets.md
      - Sky models: sky-models.md
      - Prediction: prediction.md
      - Simulation: simulation.md
  - Results:
      - Outputs: outputs.md
      - Solution files: solutions.md
      - Applying solutions: applying.md
      - The report: report.md
  - The method:
      - Method: method.md
      - Chains of terms: terms.md
      - The paper's experiments: validation.md
      - Performance: performance.md
  - Several machines:
      - Operations: services/operations.md
      - Slurm: services/slurm.md
      - Deployment: services/deployment.md
      - Federations: services/federation.md
      - Security: services/security.md
      - Protocol: services/protocol.md
  - Reference:
      - Options: options.md
      - Python: python.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
      - Compiled kernels: kernels.md
