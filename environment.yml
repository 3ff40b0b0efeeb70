# The conda route. From the checkout, with conda, mamba or micromamba:
#   conda env create -f environment.yml && conda activate ivkit
#   ivkit build && pytest -n auto --dist loadscope
# A test keeps these in step with pyproject.toml.
name: ivkit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - c-compiler
  - pip
  - cloudpickle>=3.0
  - distributed>=2024.8
  - filelock>=3.13
  - formulaic>=1.2
  - hypothesis>=6.100
  - ipykernel>=6.29.5
  - ipython>=8.20
  - jinja2>=3.1
  - joblib>=1.5
  - jupyter_client>=8.6
  - jupyterlab>=4.2
  - jupytext>=1.16
  - latex2mathml>=3.77
  - lazy-loader>=0.4
  - linearmodels>=7.0
  - matplotlib-base>=3.9
  - mistune>=3.1
  - mpmath>=1.3
  - mypy>=1.11
  - nbformat>=5.10
  - nbval>=0.11
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.3
  - papermill>=2.6
  - pillow>=10
  - platformdirs>=4
  - pooch>=1.8
  - psutil>=5.9
  - pyarrow>=16
  - pygments>=2.17
  - pytest-xdist>=3.6
  - pytest>=8
  - python-build>=1.2
  - pyzmq>=25.1
  - rdata>=1.0
  - ruff>=0.6
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xlrd>=2.0
  # Only the tests use these four. conda-forge's `playwright` is not the Python package.
  - pip:
      - ivmodels>=0.10; python_version < '3.15'
      - maketables>=0.2
      - playwright>=1.45
      - pyfixest>=0.60; python_version < '3.15'
      - --editable .
