from napari_svcm.cli import main

main()
