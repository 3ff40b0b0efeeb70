# The conda route, which we have not tried. From the checkout:
#   conda env create && conda activate ivkit
# Conda supplies Python and a compiler, and pip the libraries. A test keeps these in step with
# pyproject.toml.
name: ivkit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - c-compiler
  - pip
  - pip:
      - build>=1.2
      - distributed>=2024.8
      - filelock>=3.13
      - formulaic>=1.2
      - hypothesis>=6.100
      - ipykernel>=6.29
      - ivmodels>=0.10
      - jinja2>=3.1
      - joblib>=1.5
      - jupyterlab>=4.2
      - jupytext>=1.16
      - latex2mathml>=3.77
      - lazy-loader>=0.4
      - linearmodels>=7.0
      - maketables>=0.2
      - matplotlib>=3.9
      - mpmath>=1.3
      - mypy>=1.11
      - nbconvert>=7.16.6
      - nbval>=0.11
      - numpy>=2.0
      - openpyxl>=3.1
      - pandas>=2.2.3
      - papermill>=2.6
      - pillow>=10
      - platformdirs>=4
      - playwright>=1.45
      - pooch>=1.8
      - psutil>=5.9
      - pyarrow>=16
      - pytest-xdist>=3.6
      - pytest>=8
      - rdata>=1.0
      - ruff>=0.6
      - scipy>=1.13
      - threadpoolctl>=3.5
      - tqdm>=4.66
      - xlrd>=2.0
      - --editable .
