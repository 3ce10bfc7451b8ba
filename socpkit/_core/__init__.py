"""Small services that every layer of socpkit uses.

This is the lowest layer. It knows nothing of stochastic control, and imports nothing else from the package.

- Talking to the user: `errors` has the exceptions and `warn`, `text` makes foreign text safe to print, and `progress`
  draws the progress bar.
- Reading the user's input: `arguments` checks single values, `labels` puts labelled data in a problem's order, and
  `registry` finds components by name.
- Getting the same answer every time: `seeds` derives independent random streams from one seed, and `threads` keeps the
  numerical libraries on one thread.
- Using the machine: `memory` refuses work that would not fit, and `workers` runs work in parallel.
"""
