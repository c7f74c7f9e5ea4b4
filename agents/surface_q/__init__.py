"""surface-q learns a model of one round from reward, and plans on it. It is not Q-learning.

It is given the formula of a user's gain, the solvers' gradient ascent with step sizes that were
tuned apart, and features that include the gaps whose signs are the decoding order. Its control
sets the powers by the formulas for the rates and the MSE. It learns a round's reward, risk and
spending as functions of the gains, and the prices that later rounds put on energy and queues.
"""
