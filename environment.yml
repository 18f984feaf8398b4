# For conda: conda env create -f environment.yml. A test keeps this in step with pyproject.toml.
name: edsdp
channels: [conda-forge]
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - clarabel>=0.11
      - cloudpickle>=3.0
      - cvxpy>=1.9
      - highspy>=1.11
      - dss-python>=0.15.7
      - jinja2>=3.1
      - joblib>=1.4
      - matplotlib>=3.9
      - numpy>=2.0
      - openpyxl>=3.1
      - pandas>=2.2
      - pydantic>=2.9
      - qdldl>=0.1.7
      - ruamel.yaml>=0.18
      - scipy>=1.15
      - threadpoolctl>=3.5
      - tzdata>=2024.1
      # mosek: it needs a licence, and is used only when named
      - mosek>=10
      # cluster
      - dask[distributed]>=2024.8
      # book
      - ipykernel>=6.29
      - jupyter-book>=1.0.4,<2
      - papermill>=2.6
      - sphinx-mathjax-offline>=0.0.2
      # dev
      - editables>=0.5
      - hatchling>=1.27
      - mypy>=1.15
      - nbstripout>=0.8
      - pandas-stubs>=2.2
      - playwright>=1.50
      - psutil>=6
      - pytest>=8.3
      - pytest-xdist>=3.6
      - ruff>=0.11
      - uv>=0.6
      - --editable .
