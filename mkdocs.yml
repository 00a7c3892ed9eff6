site_name: gtd-lpd
site_description: Policy evaluation for reinforcement learning
use_directory_urls: false # so that the site also works when opened from a folder
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            extensions: [scripts/doc_reference.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/scores.md
      - tutorials/agent.md
      - tutorials/decision.md
      - tutorials/lpd.md
  - Guide:
      - guide/concepts.md
      - guide/envs.md
      - guide/scores.md
      - guide/precision.md
      - guide/policies.md
      - guide/agents.md
      - guide/logs.md
      - guide/off-policy.md
      - guide/compare.md
      - guide/results.md
      - guide/trust.md
      - guide/horizon.md
      - guide/features.md
      - guide/scale.md
      - guide/test-problems.md
      - guide/saddle.md
      - guide/upgrading.md
  - Reference:
      - reference/evaluate.md
      - reference/results.md
      - reference/data.md
      - reference/policies.md
      - reference/features.md
      - reference/mspbe.md
      - reference/saddle.md
      - reference/envs.md
      - reference/cli.md
      - reference/log-rules.md
      - reference/files.md
  - Internals:
      - internals/method.md
      - internals/fitting.md
      - internals/intervals.md
      - internals/luck.md
      - internals/off-policy.md
      - internals/simulator.md
      - internals/rollouts.md
      - internals/saddle.md
      - internals/paper.md
      - internals/benchmarks.md
      - internals/development.md
