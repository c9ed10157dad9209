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
  // Of all sites. theta holds the family's hyperparameters.
  real log_likelihood(int kind, array[,] int counts, array[] vector reals, vector theta,
                      vector eta) {
    $families
    reject("unknown family ", kind);
  }

  // Row n is the prior of a term's node n given those before it: its weights on them, nearest
  // first, and then its variance. Where a segment starts, continues is 0 and gap is 1. depth is 1
  // more than the number of earlier nodes that it depends on, which is at most lags.
  matrix conditionals(int kind, vector theta, vector gap, vector continues, array[] int depth,
                      int lags) {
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
  matrix[T, P] x;  // each column times its prior_scale
  real<lower=0> intercept_prior_precision;  // 0 for a flat prior of density 1
  vector[1 + P] prior_mean;  // of the intercept and the coefficients
  vector<lower=0>[P] prior_scale;
  vector[T] prior_predictor;  // the offset, plus what those means give

  // The S terms have N nodes in all. There may also be noise, independent from site to site.
  int<lower=0> S;
  int<lower=0, upper=1> has_noise;
  array[S] int<lower=0> term;
  int<lower=0> N;
  array[S + 1] int<lower=1> first_node;
  array[S] int<lower=0> lags;
  array[N] int<lower=0> history;
  vector<lower=0>[N] gap;
  // The weights of all terms, lag by lag, follow a zero. A term of kind 0 has those given here, and
  // the variances step_variance / precision + start_variance.
  array[S + 1] int<lower=2> first_weight;
  vector[first_weight[S + 1] - 1] fixed_weights;
  vector<lower=0>[N] step_variance;
  vector<lower=0>[N] start_variance;
  // E links tie each node to earlier ones. source is the place of a link's prior weight.
  int<lower=0> E;
  array[E] int<lower=1> child;
  array[E] int<lower=1> parent;
  array[E] int<lower=1> source;
  // Each site takes K nodes, times their loads. The first is drawn last, and linked to the others.
  int<lower=0> K;
  array[K, T] int<lower=1> node;
  array[K] vector[T] load;
  array[max(K - 1, 0), T] int<lower=1> site_link;

  // The hyperparameters of the family, the coefficients and each term, joined. H of them are free.
  array[S + has_noise + 3] int<lower=1> first_theta;
  vector[first_theta[S + has_noise + 3] - 1] fixed_theta;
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
  vector[E] link_coupling;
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
  vector[has_noise * T] z_iid;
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

  // Until the end of this block, all values are counted from their prior means.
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
    real noise = has_noise ? exp(-all_theta[rows(all_theta)]) : 0;

    if (N > 0) {
      // The prior: each node is normal about the sum of its links' weights times their parents.
      vector[rows(fixed_weights)] weights = fixed_weights;
      vector[N] variance;
      for (j in 1:S) {
        int a = first_node[j];
        int b = first_node[j + 1] - 1;
        vector[first_theta[j + 3] - first_theta[j + 2]] own = part(all_theta, first_theta, j + 2);
        if (term[j] == 0) {
          variance[a:b] = exp(-own[1]) * step_variance[a:b] + start_variance[a:b];
        } else {
          matrix[b - a + 1, lags[j] + 1] given = conditionals(
            term[j], own, gap[a:b], continues[a:b], depth[a:b], lags[j]);
          variance[a:b] = given[:, lags[j] + 1];
          for (k in 1:lags[j]) {
            int first = first_weight[j] + (k - 1) * (b - a + 1);
            weights[first:(first + b - a)] = given[:, k];
          }
        }
      }

      // What each site says of its first node, with the noise integrated out.
      vector[T] kept = unit * load[1] ./ (1 + unit * noise * site_precision);
      vector[T] own_precision = kept .* site_precision .* load[1];
      vector[T] own_shift = kept .* (site_shift - site_precision .* eta);
      vector[N] precision = inv(variance) + node_precision;
      vector[N] shift = node_shift - node_coupling[:, 1] * intercept;
      if (P > 0) {
        shift -= node_coupling[:, 2:(1 + P)] * coefficients;
      }
      for (t in 1:T) {
        precision[node[1, t]] += own_precision[t];
        shift[node[1, t]] += own_shift[t];
      }

      vector[N] value = preconditioned(precision, shift, z_process);
      vector[N] expected = rep_vector(0, N);
      if (E > 0) {
        vector[E] weight = weights[source];
        vector[E] coupling = link_coupling;
        for (k in 2:K) {
          vector[T] shared = kept .* site_precision .* load[k];
          for (t in 1:T) {
            coupling[site_link[k - 1, t]] += shared[t];
          }
        }
        vector[E] carried = (weight ./ variance[child] - coupling) ./ precision[child];
        for (e in 1:E) {
          value[child[e]] += carried[e] * value[parent[e]];
        }
        vector[E] share = weight .* value[parent];
        for (e in 1:E) {
          expected[child[e]] += share[e];
        }
      }
      log_prior += normal_lpdf(value | expected, sqrt(variance));
      log_jacobian -= sum(log(precision)) / 2;
      delta = value;
      for (k in 1:K) {
        eta += load[k] .* value[node[k]];
      }
    }

    if (has_noise) {
      vector[T] precision = inv(noise) + unit * site_precision;
      vector[T] zeta = preconditioned(precision, unit * (site_shift - site_precision .* eta), z_iid);
      log_prior += normal_lpdf(zeta | 0, sqrt(noise));
      log_jacobian -= sum(log(precision)) / 2;
      eta += zeta;
    }
  }

  eta += prior_predictor;
  intercept += prior_mean[1];
  if (P > 0) {
    coefficients = prior_mean[2:(1 + P)] + prior_scale .* coefficients;
  }
}

model {
  target += log_prior + log_jacobian;
  target += log_likelihood(family, counts, reals, part(all_theta, first_theta, 1), eta);
}
