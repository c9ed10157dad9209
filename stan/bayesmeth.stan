// Every bayesmeth model, with the spec as data:
//
//   y ~ family(eta),   eta = intercept + x * coefficients + delta[node] + zeta
//
// The log density keeps all its constants, so that its integral is the evidence.
//
// Each latent value has a normal prior given those before it, with precision q and mean m. It is
// sampled through a free parameter z as
//
//   value = (q m + shift) / (q + precision) + z / sqrt(q + precision),
//
// where the guide (precision, shift) is a guess at what the data say about it. A guide of zero
// gives the usual non-centred form, and a good guide makes every z nearly standard normal. The
// Jacobian is added, so the guide changes the speed of sampling and never the posterior.

functions {
  // The prior of a hyperparameter on its internal scale.
  real hyperprior_lpdf(real theta, int prior, real a, real b) {
    if (prior == 1) {  // precision ~ Gamma(shape a, rate b)
      return gamma_lpdf(exp(theta) | a, b) + theta;
    } else if (prior == 2) {  // penalised complexity: P(sd > a) = b
      return exponential_lpdf(exp(-theta / 2) | -log(b) / a) - theta / 2 - log(2);
    } else {  // mean a, variance b
      return normal_lpdf(theta | a, sqrt(b));
    }
  }

  // Durbin-Levinson. Row k + 1 predicts a stationary series of variance 1 from k earlier values:
  // their weights, and in the last column the variance that is left.
  matrix autoregression(vector logit_pacf) {
    int K = rows(logit_pacf);
    matrix[K + 1, K + 1] table = rep_matrix(0, K + 1, K + 1);
    table[1, K + 1] = 1;
    for (k in 1:K) {
      real r = tanh(logit_pacf[k] / 2);
      for (j in 1:(k - 1)) {
        table[k + 1, j] = table[k, j] - r * table[k, k - j];
      }
      table[k + 1, k] = r;
      table[k + 1, K + 1] = table[k, K + 1] / square(cosh(logit_pacf[k] / 2));
    }
    return table;
  }

  vector guided(vector precision, vector shift, vector z) {
    return shift ./ precision + z ./ sqrt(precision);
  }
}

data {
  // The fitted sites.
  int<lower=1, upper=3> family;  // binomial, Poisson, Gaussian
  int<lower=1> T;
  array[family == 3 ? 0 : T] int<lower=0> count;
  array[family == 1 ? T : 0] int<lower=1> trials;
  vector[family == 2 ? T : 0] log_exposure;
  vector[family == 3 ? T : 0] value;
  int<lower=0> P;
  matrix[T, P] x;
  real<lower=0> intercept_precision;  // 0 for a flat prior of density 1

  // The process has a node at each distinct position of each chain.
  int<lower=0, upper=3> process;  // none, rw1, ou, ar
  int<lower=0, upper=3> K;  // its order
  int<lower=0> N;
  array[N > 0 ? T : 0] int<lower=1, upper=N> node;
  array[N] int<lower=0, upper=K> history;  // earlier nodes in the chain, counted up to K
  vector<lower=0>[N] gap;  // to the node before; 1 where a chain starts
  real<lower=0> walk_start_sd;
  int<lower=0, upper=1> iid;

  // Hyperparameters on their internal scale, in eight slots: the log precisions of the response,
  // the coefficients, the process and the iid term; log decay; log((1 + r) / (1 - r)) of three
  // partial autocorrelations. H of them are free.
  vector[8] fixed_theta;
  int<lower=0, upper=8> H;
  array[H] int<lower=1, upper=8> slot;
  array[H] int<lower=1, upper=3> prior;
  vector[H] prior_a;
  vector[H] prior_b;

  // The guide. Its shifts fall with the values that come earlier, through the couplings. That of
  // the process holds what later nodes say; a node's own sites are added below.
  matrix[P, P] rotation;  // orthogonal, so rotated coefficients have the same prior
  vector<lower=0>[P] coefficient_guide_precision;
  vector[P] coefficient_guide_shift;
  real<lower=0> intercept_guide_precision;
  real intercept_guide_shift;
  vector[P] intercept_guide_coupling;
  vector<lower=0>[N] process_guide_precision;
  vector[N] process_guide_shift;
  matrix[N, 1 + P] process_guide_coupling;
  matrix[N, K] process_guide_weights;
  vector<lower=0>[T] site_guide_precision;  // on eta; if Gaussian, per unit of its precision
  vector[T] site_guide_shift;
}

transformed data {
  vector[N] continues;  // 0 where a chain starts, else 1
  array[N] int table_row;
  for (n in 1:N) {
    continues[n] = history[n] > 0;
    table_row[n] = history[n] + 1;
  }
}

parameters {
  vector[H] theta;
  vector[P] z_coefficients;
  real z_intercept;
  vector[N] z_process;
  vector[iid * T] z_iid;
}

transformed parameters {
  vector[8] all_theta = fixed_theta;
  vector[P] coefficients;
  real intercept;
  vector[N] delta;
  vector[T] eta;
  real log_prior = 0;
  real log_jacobian = 0;

  for (h in 1:H) {
    all_theta[slot[h]] = theta[h];
    log_prior += hyperprior_lpdf(theta[h] | prior[h], prior_a[h], prior_b[h]);
  }
  real site_weight = family == 3 ? exp(all_theta[1]) : 1;

  if (P > 0) {
    vector[P] precision = exp(all_theta[2]) + coefficient_guide_precision;
    coefficients = rotation * guided(precision, coefficient_guide_shift, z_coefficients);
    log_prior += normal_lpdf(coefficients | 0, exp(-all_theta[2] / 2));
    log_jacobian -= sum(log(precision)) / 2;
  }

  {
    real precision = intercept_precision + intercept_guide_precision;
    real shift = intercept_guide_shift;
    if (P > 0) {
      shift -= dot_product(intercept_guide_coupling, coefficients);
    }
    intercept = shift / precision + z_intercept / sqrt(precision);
    if (intercept_precision > 0) {
      log_prior += normal_lpdf(intercept | 0, inv_sqrt(intercept_precision));
    }
    log_jacobian -= log(precision) / 2;
  }

  eta = rep_vector(intercept, T);
  if (P > 0) {
    eta += x * coefficients;
  }

  if (process > 0) {
    // The prior: delta[n] ~ normal(sum_k weights[n, k] delta[n - k], sqrt(variance[n])).
    matrix[N, K] weights;
    vector[N] variance;
    real scale = exp(-all_theta[3]);
    if (process == 1) {
      weights[:, 1] = continues;
      variance = scale * (continues .* gap) + square(walk_start_sd) * (1 - continues);
    } else if (process == 2) {
      vector[N] decayed = exp(all_theta[5]) * gap;
      weights[:, 1] = continues .* exp(-decayed);
      variance = scale * (1 - continues - continues .* expm1(-2 * decayed));
    } else {
      matrix[K + 1, K + 1] table = autoregression(all_theta[6:(5 + K)]);
      weights = table[table_row, 1:K];
      variance = scale * table[table_row, K + 1];
    }

    vector[N] precision = inv(variance) + process_guide_precision;
    vector[N] shift = process_guide_shift - process_guide_coupling[:, 1] * intercept;
    if (P > 0) {
      shift -= process_guide_coupling[:, 2:(1 + P)] * coefficients;
    }
    vector[T] kept = rep_vector(site_weight, T);
    if (iid) {
      kept ./= 1 + site_weight * exp(-all_theta[4]) * site_guide_precision;
    }
    vector[T] own_precision = kept .* site_guide_precision;
    vector[T] own_shift = kept .* site_guide_shift - own_precision .* eta;
    for (t in 1:T) {
      precision[node[t]] += own_precision[t];
      shift[node[t]] += own_shift[t];
    }

    matrix[N, K] carried;
    for (k in 1:K) {
      carried[:, k] = (weights[:, k] ./ variance + process_guide_weights[:, k]) ./ precision;
    }
    delta = guided(precision, shift, z_process);
    for (n in 1:N) {
      for (k in 1:history[n]) {
        delta[n] += carried[n, k] * delta[n - k];
      }
    }

    vector[N] expected = rep_vector(0, N);
    for (k in 1:min(K, N - 1)) {
      expected += weights[:, k] .* append_row(rep_vector(0, k), head(delta, N - k));
    }
    log_prior += normal_lpdf(delta | expected, sqrt(variance));
    log_jacobian -= sum(log(precision)) / 2;
    eta += delta[node];
  }

  if (iid) {
    vector[T] precision = exp(all_theta[4]) + site_weight * site_guide_precision;
    vector[T] shift = site_weight * (site_guide_shift - site_guide_precision .* eta);
    vector[T] zeta = guided(precision, shift, z_iid);
    log_prior += normal_lpdf(zeta | 0, exp(-all_theta[4] / 2));
    log_jacobian -= sum(log(precision)) / 2;
    eta += zeta;
  }
}

model {
  target += log_prior + log_jacobian;
  if (family == 1) {
    target += binomial_logit_lpmf(count | trials, eta);
  } else if (family == 2) {
    target += poisson_log_lpmf(count | eta + log_exposure);
  } else {
    target += normal_lpdf(value | eta, exp(-all_theta[1] / 2));
  }
}
