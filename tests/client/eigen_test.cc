// cans/eigen.h, on matrices whose factors are known.

#include "cans/eigen.h"

#include <gtest/gtest.h>

#include "cans/client.h"
#include "cans/engine.h"
#include "server/server.h"

namespace cans {
namespace {

template <typename Service>
void ExpectEitherOrder(Service& service) {
  const Eigen::MatrixXd u{{0.6, 0}, {0, -1}, {0.8, 0}}, h{{2, 1}, {1, 3}};
  const Eigen::MatrixXd by_columns = u.lazyProduct(h);
  const Eigen::Matrix<double, 3, 2, Eigen::RowMajor> by_rows = by_columns;
  EXPECT_TRUE(eigen::Orthogonalize(service, by_columns).value().isApprox(u));
  EXPECT_TRUE(eigen::Polar(service, by_rows).value().h.isApprox(h));
  EXPECT_TRUE(eigen::Polar(service, by_columns.transpose(), {Side::kLeft}).value().h.isApprox(h));
  EXPECT_TRUE(eigen::Retract(service, u, by_rows - u).value().isApprox(u));
  EXPECT_FALSE(eigen::Orthogonalize(service, 0 * u).ok());

  const Eigen::Matrix2f mirror{{0, 2}, {1, 0}}, turn{{0, 1}, {-1, 0}};
  EXPECT_EQ(eigen::NearestRotation(service, mirror).value(), turn);
  EXPECT_EQ(eigen::NearestRotation(service, std::vector{turn, mirror}).value()[1], turn);
  EXPECT_FALSE(eigen::Polar(service, std::vector{u, h}).ok());
}

TEST(Eigen, TakesEitherOrderThroughBothClasses) {
  Engine engine;
  ExpectEitherOrder(engine);
  const auto server =
      server::Server::Start({.listen = "127.0.0.1:0", .metrics_listen = "off", .backend = "cpu"})
          .value();
  Client client = Client::Connect({.target = server->address()}).value();
  ExpectEitherOrder(client);
}

}  // namespace
}  // namespace cans
