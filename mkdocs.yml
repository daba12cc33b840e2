# The manual as a site: `./run mkdocs serve`. docs/architecture.md says how it is put together.
site_name: ulfd
site_description: Acquisition and calibration for a hybrid MEG / ultra-low-field MRI scanner
strict: true
exclude_docs: /tools/
hooks: [docs/tools/site_hooks.py]
watch: [README.md, CHANGELOG.md]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The theme would otherwise fetch its fonts from the internet.
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, toc.integrate, content.code.copy]
extra:
  generator: false
extra_css: [manual.css]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences

nav:
  - Home:
      - About ulfd: index.md
      - quick-start.md
      - changelog.md
  - Tutorials:
      - tutorials/first-calibration.md
      - tutorials/scan-to-sources.md
      - tutorials/bridge.md
      - tutorials/new-room.md
      - tutorials/t1-map.md
  - Guides:
      - troubleshooting.md
      - Running the scanner:
          - operation.md
          - control-room.md
          - conditions.md
          - quality.md
          - room.md
          - store.md
      - Scanning a subject:
          - imaging.md
          - contrast.md
          - locating.md
          - sources.md
          - bids.md
      - Setting up a scanner:
          - hardware.md
          - arrays.md
          - commissioning.md
  - Explanation:
      - signal.md
      - calibration.md
      - method.md
      - physics.md
      - frames.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - api.md
      - configuration.md
      - subscribing.md
      - protocol.md
      - formats.md
      - simulator.md
      - Generated from the code:
          - reference/commands.md
          - reference/python.md
          - reference/keys.md
  - Glossary: glossary.md
