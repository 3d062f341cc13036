<?php
header('X-Handler: admin');
