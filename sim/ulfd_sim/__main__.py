from ulfd_sim.cli import main

main()
