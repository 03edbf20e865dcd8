-- For wrk. Nine requests in ten read a product, skewed to low ids; one reads a category's top ten;
-- and one in a thousand changes a price.
local json = { ["Content-Type"] = "application/json" }
local function product() return math.floor(10000 ^ math.random()) end

function request()
  local draw = math.random()
  if draw < 0.001 then
    return wrk.format("PUT", "/products/" .. product() .. "/price", json, '{"cents": ' .. math.random(9999) .. "}")
  elseif draw < 0.1 then
    return wrk.format("GET", "/categories/" .. math.random(0, 99) .. "/top")
  end
  return wrk.format("GET", "/products/" .. product())
end
