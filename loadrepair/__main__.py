from loadrepair.cli import main

main()
