site_name: jaxsparse
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
exclude_docs: hooks/
hooks: [docs/hooks/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/doctest_fences.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - ideas.md
  - Tutorials:
      - tutorials/first_signal.md
      - tutorials/phase_diagram.md
      - tutorials/own_solver.md
      - tutorials/learned_steps.md
      - tutorials/denoising.md
  - Solving:
      - choosing.md
      - solvers.md
      - without_k.md
      - gaps_and_groups.md
      - convex.md
      - recovering.md
      - files.md
      - sklearn.md
      - operators.md
      - large.md
  - Research:
      - montecarlo.md
      - dictionaries.md
      - learning.md
      - gradients.md
      - extending.md
      - theory.md
  - Reference:
      - details.md
      - api.md
      - kernels.md
      - devices.md
      - limits.md
      - migrating.md
  - Measurements:
      - speed.md
      - reproduction.md
  - contributing.md
