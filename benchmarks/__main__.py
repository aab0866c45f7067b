from benchmarks import seir

seir.main()
