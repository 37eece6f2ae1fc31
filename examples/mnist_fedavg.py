"""FedAvg on MNIST, charged to a massive-MIMO cell. The same program as fl-mmimo-mnist."""

from fl_mmimo_mnist.cli import main

if __name__ == "__main__":
    main()
