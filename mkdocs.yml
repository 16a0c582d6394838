site_name: mlmc-plugins
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: true
            show_signature_annotations: true
            show_root_toc_entry: false
            show_source: false
            filters: public
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.superfences, toc]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
not_in_nav: example-plugin/
exclude_docs: |
  __pycache__/
  *.egg-info/
  build/
nav:
  - Home: index.md
  - Using it:
      - tutorial.md
      - Gallery:
          - gallery/index.md
          - gallery/fleet.md
          - gallery/near-miss.md
          - gallery/tank.md
          - gallery/plant.md
          - gallery/controller.md
          - gallery/neuron.md
          - gallery/decision.md
          - gallery/barrier.md
          - gallery/queue.md
      - models.md
      - components.md
      - delays.md
      - data.md
      - indices.md
      - python-models.md
      - properties.md
      - long-run.md
      - rare-events.md
      - curves.md
      - designing.md
      - command-line.md
      - python.md
      - clusters.md
  - Extending it:
      - sdeint.md
      - plugin-tutorial.md
      - plugins.md
      - reference.md
      - architecture.md
      - contributing.md
  - Trusting it:
      - method.md
      - quasi.md
      - steps.md
      - events.md
      - accuracy.md
      - speed.md
      - paper.md
      - comparison.md
  - glossary.md
