<?php
header('X-Handler: script');
