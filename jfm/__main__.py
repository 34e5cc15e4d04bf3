from jfm.cli.main import main

main()
