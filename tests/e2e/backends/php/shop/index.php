<?php
// PHP's own server also runs this for any missing file below the folder. Apache and nginx do not,
// and to a proxy such a path is a neighbour, as /login/help is of /login.
$segments = [];
foreach (explode('/', rawurldecode(strtok($_SERVER['REQUEST_URI'], '?#'))) as $segment) {
    if ($segment === '..') {
        array_pop($segments);
    } elseif ($segment !== '' && $segment !== '.') {
        $segments[] = $segment;
    }
}
$named = str_contains('/' . implode('/', $segments) . '/', '/shop/index.php/');
if (isset($_SERVER['PATH_INFO']) && !$named) {
    http_response_code(404);
    exit;
}
header('X-Handler: folder');
