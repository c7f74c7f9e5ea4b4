"""surface-q fits a model of one round to the rounds that it played, and plans on that model.

It is not Q-learning, whatever its name suggests: it learns no value of an action for the rest of
the episode, and bootstraps nothing.

It is given these things:
- The formula of a user's gain under a surface.
- Features that include the gaps between users' gains, whose signs are the decoding order.
- Its control, which sets the powers and any beams by the formulas for the rates and the MSE.
- The solvers' gradient ascent on the elements, with a schedule of steps that was tuned apart.

It learns these, from its rewards, its observations and whether each round was feasible:
- A round's loss, its risk of breaking a limit, and what it does to energy and queues, as functions
  of the gains and the power entries.
- How much of a round's loss lasts until the episode ends.
- The prices that later rounds put on energy and queues, from the model's gradients.
"""
