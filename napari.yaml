name: napari-svcm
display_name: SVCM
