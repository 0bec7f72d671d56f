# From the repository's top:  mkdocs build -f docs/site/mkdocs.yml   (or `serve` in place of `build`)
site_name: jaxbacklund
site_description: Exact vacuum metrics for the exterior of rotating neutron stars, in JAX
docs_dir: ..
site_dir: ../../build/site
use_directory_urls: false  # so that the site can be read from disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /site/*
  !/site/style.css

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/orbits.md
      - tutorials/moments.md
      - tutorials/nicer.md
  - Spacetimes and stars:
      - conventions.md
      - eos.md
      - stars.md
      - neutron_star.md
      - fitting.md
  - Observables:
      - orbits.md
      - light.md
      - pulses.md
      - counts.md
  - Commands and files:
      - command.md
      - formats.md
      - export.md
  - Background:
      - accuracy.md
      - method.md
  - reference.md

theme:
  name: material
  font: false  # web fonts would come from the network
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]
extra_css: [site/style.css]

hooks: [formulas.py, reference.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 90  # longer signatures are wrapped by ruff

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }  # GitHub's anchors
