from ulfd.cli.main import main

main()
