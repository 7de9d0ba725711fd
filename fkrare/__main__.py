from fkrare.cli import main

main()
