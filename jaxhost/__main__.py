from jaxhost.cli import main

main()
