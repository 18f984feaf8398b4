title: Economic dispatch of unbalanced feeders
author: the edsdp contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", _build]

# For a plain `jupyter-book build .`. `make book` turns this off, and runs the notebooks with papermill.
execute:
  execute_notebooks: force
  timeout: -1

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

sphinx:
  config:
    # In place of Jupyter Book's own list, in which Thebe adds a faulty script to every page.
    extensions:
      - jupyter_book
      - myst_nb
      - sphinx-mathjax-offline
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinx_book_theme
      - sphinx_comments
      - sphinx_copybutton
      - sphinx_design
      - sphinx_external_toc
      - sphinx_togglebutton
    html_static_path: [book/_static]
    html_css_files: [book.css]
    language: en_GB
    myst_heading_anchors: 3
    nb_render_markdown_format: myst
    nb_code_prompt_show: Show code
    nb_code_prompt_hide: Hide code
    nb_merge_streams: true
    autodoc_member_order: bysource
    autodoc_typehints: none
    autodoc_preserve_defaults: true
    default_role: literal
    html_show_copyright: false
    html_theme_options:
      # Otherwise there are two search boxes, and the menu does not open on a phone.
      navbar_persistent: []
      home_page_in_toc: true
      use_download_button: true
      use_fullscreen_button: false
