from reljax.cli.app import main

main()
