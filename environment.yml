name: kernelmpc
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.11
  - c-compiler
  - make
  - pip
  - pip:
      - casadi>=3.8
      - jinja2>=3.1
      - loky>=3.7
      - matplotlib>=3.9
      - numpy>=2.1
      - pandas>=2.2
      - platformdirs>=4
      - pyarrow>=17
      - pycparser>=2.22
      - pydantic>=2.10
      - pygments>=2.18
      - pyyaml>=6
      - rich>=13.7
      - scipy>=1.14
      - snakemake>=9.27,<10
      - typing_extensions>=4.12
      - --editable .
