// The paper's model for TMB: binomial counts, a random walk and an iid term.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(methylated);
  DATA_VECTOR(total);
  DATA_VECTOR(gap);
  DATA_MATRIX(x);
  PARAMETER_VECTOR(theta);  // log precisions of the walk and the iid term
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(walk);   // its flat level is the intercept
  PARAMETER_VECTOR(iid);

  Type log_density = (log(Type(5e-5)) + theta - Type(5e-5) * exp(theta)).sum();
  log_density += dnorm(beta, Type(0), Type(sqrt(1000.0)), true).sum();
  log_density += dnorm(iid, Type(0), exp(-theta(1) / 2), true).sum();
  vector<Type> eta = x * beta + walk + iid;
  Type step_sd = exp(-theta(0) / 2);
  for (int t = 0; t < eta.size(); t++) {
    if (t > 0) log_density += dnorm(walk(t), walk(t - 1), sqrt(gap(t - 1)) * step_sd, true);
    log_density += dbinom_robust(methylated(t), total(t), eta(t), true);
  }
  return -log_density;
}
