// Every bayesmeth model, with the spec as data:
//
//   y ~ family(eta),   eta = intercept + x * coefficients + a sum of latent terms
//
// The log density keeps all its constants, so that its integral is the evidence. The first three
// functions have a branch for each registered family, term and prior, which bayesmeth takes from
// their classes. Hyperparameters are on their internal scale, such as the log of a precision.
//
// Each latent value has a normal prior given those before it, with precision q and mean m. It is
// sampled through a free parameter z as
//
//   value = (q m + shift) / (q + precision) + z / sqrt(q + precision),
//
// where the preconditioner (precision, shift) is a guess at what the data say about it. Zeros give
// the usual non-centred form, and a good guess makes every z nearly standard normal. The Jacobian
// is added, so the preconditioner changes the speed of sampling and never the posterior.

functions {
  // Of all sites. theta holds the family's hyperparameters, and then its constants.
  real log_likelihood(int kind, array[,] int counts, array[] vector reals, vector theta,
                      vector eta) {
    $families
    reject("unknown family ", kind);
  }

  // Row n is the prior of a term's node n given those before it: its weights on them, nearest
  // first, and then its variance. Where a segment starts, continues is 0 and gap is 1. depth is 1
  // more than the number of earlier nodes in the segment, counted up to the term's order.
  matrix conditionals(int kind, vector theta, vector gap, vector continues, array[] int depth) {
    $terms
    reject("unknown term ", kind);
  }

  // The log density of a hyperparameter's internal value, given the prior's parameters.
  real hyperprior(int kind, real theta, vector given) {
    $priors
    reject("unknown prior ", kind);
  }

  // The part of a joined vector that belongs to component k.
  vector part(vector joined, array[] int first, int k) {
    return segment(joined, first[k], first[k + 1] - first[k]);
  }

  vector preconditioned(vector precision, vector shift, vector z) {
    return shift ./ precision + z ./ sqrt(precision);
  }
}

data {
  // The fitted sites, with the columns that the family asks for.
  int<lower=1> family;
  int<lower=1> T;
  int<lower=0> C;
  array[C, T] int<lower=0> counts;
  int<lower=0> R;
  array[R] vector[T] reals;
  int<lower=0> P;
  matrix[T, P] x;
  real<lower=0> intercept_prior_precision;  // 0 for a flat prior of density 1

  // Of the L terms, the first S are structured: they have N nodes in all, and each site takes one
  // node of each. The rest are noise, independent from site to site.
  int<lower=0> L;
  int<lower=0, upper=L> S;
  array[L] int<lower=1> term;
  int<lower=0> N;
  array[S + 1] int<lower=1> first_node;
  array[S, T] int<lower=1> node;  // within its term
  int<lower=0> K;
  array[S] int<lower=0, upper=K> lags;  // the order of each
  array[N] int<lower=0, upper=K> history;  // earlier nodes in the segment, up to the order
  vector<lower=0>[N] gap;  // to the node before

  // The hyperparameters and constants of the family, the coefficients and each term, joined.
  // H of them are free.
  array[L + 3] int<lower=1> first_theta;
  vector[first_theta[L + 3] - 1] fixed_theta;
  int<lower=0> H;
  array[H] int<lower=1> slot;
  array[H] int<lower=1> prior;
  int<lower=0> W;
  array[H] vector[W] prior_parameters;

  // The preconditioner. Its shifts fall with the values that come earlier, through the couplings.
  // That of a node holds what later nodes say; its own sites are added below.
  matrix[P, P] rotation;  // orthogonal, so rotated coefficients have the same prior
  vector<lower=0>[P] coefficient_precision;
  vector[P] coefficient_shift;
  real<lower=0> intercept_precision;
  real intercept_shift;
  vector[P] intercept_coupling;
  vector<lower=0>[N] node_precision;
  vector[N] node_shift;
  matrix[N, 1 + P] node_coupling;
  matrix[N, K] node_weights;
  int<lower=0, upper=1> has_precision;  // if so, the sites' factors are per unit of the family's
  vector<lower=0>[T] site_precision;  // on eta
  vector[T] site_shift;
}

transformed data {
  vector[N] continues;
  array[N] int depth;
  for (n in 1:N) {
    continues[n] = history[n] > 0;
    depth[n] = history[n] + 1;
  }
}

parameters {
  vector[H] theta;
  vector[P] z_coefficients;
  real z_intercept;
  vector[N] z_process;
  vector[(L - S) * T] z_iid;
}

transformed parameters {
  vector[rows(fixed_theta)] all_theta = fixed_theta;
  vector[P] coefficients;
  real intercept;
  vector[N] delta;
  vector[T] eta;
  real log_prior = 0;
  real log_jacobian = 0;

  for (h in 1:H) {
    all_theta[slot[h]] = theta[h];
    log_prior += hyperprior(prior[h], theta[h], prior_parameters[h]);
  }

  if (P > 0) {
    real log_precision = all_theta[first_theta[2]];
    vector[P] precision = exp(log_precision) + coefficient_precision;
    coefficients = rotation * preconditioned(precision, coefficient_shift, z_coefficients);
    log_prior += normal_lpdf(coefficients | 0, exp(-log_precision / 2));
    log_jacobian -= sum(log(precision)) / 2;
  }

  {
    real precision = intercept_prior_precision + intercept_precision;
    real shift = intercept_shift;
    if (P > 0) {
      shift -= dot_product(intercept_coupling, coefficients);
    }
    intercept = shift / precision + z_intercept / sqrt(precision);
    if (intercept_prior_precision > 0) {
      log_prior += normal_lpdf(intercept | 0, inv_sqrt(intercept_prior_precision));
    }
    log_jacobian -= log(precision) / 2;
  }

  eta = rep_vector(intercept, T);
  if (P > 0) {
    eta += x * coefficients;
  }

  {
    real unit = has_precision ? exp(all_theta[1]) : 1;
    vector[L] noise = rep_vector(0, L);  // the variance of each term that is noise
    for (j in (S + 1):L) {
      noise[j] = conditionals(term[j], part(all_theta, first_theta, j + 2), [1]', [0]', {1})[1, 1];
    }

    for (j in 1:L) {
      // What each site says of this term, with the later noise integrated out.
      vector[T] own_precision = unit * site_precision;
      vector[T] own_shift = unit * (site_shift - site_precision .* eta);
      if (j < L && S < L) {
        vector[T] kept = inv(1 + sum(noise[(j + 1):L]) * own_precision);
        own_precision .*= kept;
        own_shift .*= kept;
      }

      if (j > S) {
        vector[T] precision = inv(noise[j]) + own_precision;
        vector[T] zeta = preconditioned(precision, own_shift, segment(z_iid, (j - S - 1) * T + 1, T));
        log_prior += normal_lpdf(zeta | 0, sqrt(noise[j]));
        log_jacobian -= sum(log(precision)) / 2;
        eta += zeta;
      } else {
        // The prior: value[n] ~ normal(sum_k given[n, k] value[n - k], sqrt(variance[n])).
        int a = first_node[j];
        int b = first_node[j + 1] - 1;
        int M = b - a + 1;
        matrix[M, lags[j] + 1] given = conditionals(
          term[j], part(all_theta, first_theta, j + 2), gap[a:b], continues[a:b], depth[a:b]);
        vector[M] variance = given[:, lags[j] + 1];

        vector[M] precision = inv(variance) + node_precision[a:b];
        vector[M] shift = node_shift[a:b] - node_coupling[a:b, 1] * intercept;
        if (P > 0) {
          shift -= node_coupling[a:b, 2:(1 + P)] * coefficients;
        }
        for (t in 1:T) {
          precision[node[j, t]] += own_precision[t];
          shift[node[j, t]] += own_shift[t];
        }

        matrix[M, lags[j]] carried;
        for (k in 1:lags[j]) {
          carried[:, k] = (given[:, k] ./ variance + node_weights[a:b, k]) ./ precision;
        }
        vector[M] value = preconditioned(precision, shift, z_process[a:b]);
        for (n in 1:M) {
          for (k in 1:history[a + n - 1]) {
            value[n] += carried[n, k] * value[n - k];
          }
        }

        vector[M] expected = rep_vector(0, M);
        for (k in 1:min(lags[j], M - 1)) {
          expected += given[:, k] .* append_row(rep_vector(0, k), head(value, M - k));
        }
        log_prior += normal_lpdf(value | expected, sqrt(variance));
        log_jacobian -= sum(log(precision)) / 2;
        delta[a:b] = value;
        eta += value[node[j]];
      }
    }
  }
}

model {
  target += log_prior + log_jacobian;
  target += log_likelihood(family, counts, reals, part(all_theta, first_theta, 1), eta);
}
