// A binomial or Poisson regression with independent effects for the levels of each grouping.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(trials);  // empty for Poisson counts
  DATA_MATRIX(x);       // with the intercept
  DATA_IMATRIX(node);   // by row and grouping: its effect's index
  DATA_IVECTOR(owner);  // by effect: its grouping
  PARAMETER_VECTOR(theta);  // log precisions
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(u);

  // Each standard deviation is exponential, with P(sd > 1) = 0.01.
  Type rate = -log(Type(0.01));
  vector<Type> sd = exp(-theta / 2);
  Type log_density = (log(rate / 2) - theta / 2 - rate * sd).sum();
  log_density += dnorm(beta, Type(0), Type(10), true).sum();
  for (int j = 0; j < u.size(); j++) log_density += dnorm(u(j), Type(0), sd(owner(j)), true);
  vector<Type> eta = x * beta;
  for (int t = 0; t < eta.size(); t++) {
    for (int g = 0; g < node.cols(); g++) eta(t) += u(node(t, g));
    log_density += trials.size() ? dbinom_robust(y(t), trials(t), eta(t), true)
                                 : dpois(y(t), exp(eta(t)), true);
  }
  return -log_density;
}
