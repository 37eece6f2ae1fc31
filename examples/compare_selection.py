"""Compare client-selection policies on MNIST, over several seeds."""

from fl_mmimo_mnist.compare_cli import main

if __name__ == "__main__":
    main()
