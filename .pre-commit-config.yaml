# Every hook runs a tool of `make develop`, so nothing is downloaded and versions agree with CI's.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: Style
        entry: .venv/bin/ruff check --force-exclude --fix
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: Format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: import-layers
        name: Imports point one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^(shared/|services/|pyproject\.toml)
        pass_filenames: false
      - id: option-reference
        name: The option reference is fresh
        entry: .venv/bin/python scripts/generate_reference.py --check
        language: system
        files: ^(shared/stochcal/config/|services/|docs/options\.md)
        pass_filenames: false
      - id: protos
        name: The protos keep what was released
        entry: scripts/check_protos.sh .venv/bin/buf
        language: system
        files: ^proto/
        pass_filenames: false
      - id: conflict-marks
        name: No marks of a merge conflict
        entry: "^(<{7}|>{7}) "
        language: pygrep
        types: [text]
      - id: private-keys
        name: No private key
        entry: "BEGIN [A-Z ]*PRIVATE KEY-{5}\\n[A-Za-z0-9+/]{40}"
        args: [--multiline]
        language: pygrep
        types: [text]
