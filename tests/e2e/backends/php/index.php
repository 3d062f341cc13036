<?php
// A front controller, which routes by the path that PHP hands it.
$path = $_SERVER['PATH_INFO'] ?? '/';
$method = $_SERVER['REQUEST_METHOD'] === 'HEAD' ? 'GET' : $_SERVER['REQUEST_METHOD'];
$handler = match (true) {
    "$method $path" === 'POST /login' => 'login',
    "$method $path" === 'GET /report' => 'report',
    $method === 'PUT' && preg_match('#^/items/[^/]+\z#', $path) => 'item',
    $method === 'GET' && str_starts_with($path, '/admin/') => 'admin',
    $path === '/logins', $path === '/login/help' => 'neighbour',
    $path === '/echo', $path === '/user' => 'echo',
    default => null,
};

if ($handler === null) {
    http_response_code(404);
    exit;
}
header("X-Handler: $handler");
if ($handler === 'echo') {
    echo json_encode([
        'query' => $_GET['api_key'] ?? null,
        'header' => $_SERVER['HTTP_X_API_KEY'] ?? null,
        'cookie' => $_COOKIE['session_id'] ?? null,
        'user' => $_REQUEST['user'] ?? null,
    ], JSON_INVALID_UTF8_SUBSTITUTE);
}
