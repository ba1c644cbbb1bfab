from wc_bayes.cli import run

run()
