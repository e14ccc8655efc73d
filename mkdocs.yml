site_name: brainlake
site_description: One Zarr store for a neuroimaging study, with out-of-core group statistics.
# Plain .html links, so that the pages also open from the disk.
use_directory_urls: false
exclude_docs: hooks/
hooks:
  - docs/hooks/home.py
  - docs/hooks/commands.py
  - docs/hooks/api.py
  - docs/hooks/variables.py
  - docs/hooks/notebooks.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would come from another host. Pygments colours the code instead.
  navigation_depth: 3
extra_css: [manual.css]

markdown_extensions:
  - attr_list
  - def_list
  - tables
  - toc: {permalink: "#"}
  - pymdownx.highlight: {noclasses: true, pygments_lang_class: true, pygments_style: xcode}
  - pymdownx.superfences

nav:
  - Start:
      - brainlake: index.md
      - tutorial.md
  - How to:
      - how-to/own-data.md
      - how-to/qc.md
      - how-to/derive.md
      - how-to/atlases.md
      - how-to/queries.ipynb
      - how-to/app.md
      - how-to/reports.md
      - how-to/export.md
      - how-to/run.md
      - how-to/hpc.md
      - how-to/prep.md
      - how-to/from-brainsuite.md
      - how-to/from-randomise.md
      - how-to/from-nilearn.md
  - Methods:
      - methods/glm.md
      - methods/errors.md
      - methods/permutation.md
      - methods/clusters.md
      - methods/repeated-scans.md
      - methods/sync.md
      - methods/clean.md
      - methods/smooth.md
      - methods/gpdf.md
      - Connectivity and activity: methods/connectivity-and-activity.md
      - methods/project.md
      - methods/harmonize.md
      - methods/diffusion.md
      - methods/qc-metrics.md
      - methods/reliability.md
      - methods/validity.md
      - methods/comparing.md
      - methods/predict.md
      - methods/pls.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/variables.md
      - reference/inputs.md
      - reference/tables.md
      - reference/pipelines.md
      - reference/limits.md
      - reference/store-format.md
  - Inside:
      - architecture.md
      - benchmarks.md
